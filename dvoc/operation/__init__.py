"""Commands and state, as a live grid and an offline one both have them. No sockets."""
