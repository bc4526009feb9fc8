"""What is scored, drawn, shown and saved as a run goes. Only these callbacks see the truth."""
