shape: dates
