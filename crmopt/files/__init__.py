"""Tables and case files in, result files out."""
