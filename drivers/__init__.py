"""Tags over a wire. Library exceptions stop here."""
