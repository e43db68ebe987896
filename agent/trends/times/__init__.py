"""From time stamps and counts to seconds that only rise."""
