"""The methods for points and for area means: a Matérn field."""
