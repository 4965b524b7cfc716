"""Reading a profile's CSV file. docs/profiles.md has the rules."""
