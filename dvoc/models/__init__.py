"""The built-in models, a file each. A user's model is the same kind of file."""

DEFAULT_LAW = "dvoc"
FOLLOWER_LAW = "following"
GENERATOR_LAW = "generator"
