"""Taking peak events from a utility as an OpenADR 2.0b client. Only `client` needs `openleadr`."""
