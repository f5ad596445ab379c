"""The weak form: terms integrated against compact test functions, for noisy fields."""
