"""The exports of particular tracking programs."""
