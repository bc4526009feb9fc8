"""`fill`: from people's arrays to the engine's scenes and back, in batches and tiles where they are large."""
