"""The paper's model, as `dgmrf train` fits it."""
