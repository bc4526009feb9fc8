"""What is observed: the operator H, gap patterns, points and scenes. Imports nothing else of ours."""
