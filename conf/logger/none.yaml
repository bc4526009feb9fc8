# No curves at all. The scores are still in metrics.json.
