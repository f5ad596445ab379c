"""Video into particle tracks."""
