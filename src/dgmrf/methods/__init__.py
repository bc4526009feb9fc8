"""The ways to fill gaps. Each is one folder behind the contract in `dgmrf.core.method`."""
