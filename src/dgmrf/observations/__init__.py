"""What is observed: the operator H, gap patterns and scenes. Imports nothing else of ours."""
