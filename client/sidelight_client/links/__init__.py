"""The links over which a camera reaches its server. `routes` chooses among them."""
