"""The ways to fill gaps. Start at `contract`, which says what each must do, and `registry`."""
