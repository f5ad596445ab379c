"""Speed beside the peers: `make bench` runs every module here."""
