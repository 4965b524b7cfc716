"""What every part uses: the errors, and reading and writing users' files."""
