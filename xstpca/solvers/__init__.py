"""One algorithm per file. Arrays in, arrays out."""
