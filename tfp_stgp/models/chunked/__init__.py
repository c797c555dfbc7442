"""A record that is read chunk by chunk, by one replica or by several."""
