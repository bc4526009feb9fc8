"""Labels, masks and packing: off an array, and on again. Imports `observations` alone."""
