"""Who may see and do what: tokens, roles, the keys of private regions, and the audit log."""
