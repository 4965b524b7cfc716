"""The ring on other engines."""
