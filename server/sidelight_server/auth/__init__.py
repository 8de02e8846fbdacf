"""Who may see and do what.

A token (`tokens`) names a role (`roles`), and a role resolves to `rights`, which decide each
request and limit each picture. `sign_ins` is for browsers, `key_store` has the keys of private
regions, and `audit` logs who saw what. `api` applies all this to every route.
"""
