"""The formats that programs write."""
