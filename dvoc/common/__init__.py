"""What every part uses: the errors, users' files, and ending with a parent."""
