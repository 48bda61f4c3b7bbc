"""What exists only to keep the programs and files of earlier releases working, each with its reason."""
