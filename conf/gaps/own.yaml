shape: own
