"""What a training run can fit: the paper's model by gradients, the model of `fill`, and the peers."""
