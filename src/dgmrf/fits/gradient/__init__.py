"""The paper's model, fitted by gradients in torch."""
