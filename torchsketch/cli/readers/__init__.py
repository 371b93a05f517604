"""Reading the files that people have: images, tables, arrays and labels."""
