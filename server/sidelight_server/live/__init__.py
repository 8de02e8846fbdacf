"""What the server holds of each camera just now, for whoever is watching."""
