"""The figures. They hold no text from a file, and tell their lines apart without colour."""
