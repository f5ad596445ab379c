"""Measurements that are too long or too timing-dependent to be tests."""
