# Every run is scored, drawn and saved. Each entry with a _target_ here is one more callback.
