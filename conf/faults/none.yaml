# The observed values as they are.
kind: none
