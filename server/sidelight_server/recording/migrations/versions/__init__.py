"""One script for each revision of the schema. A released script is never changed in effect."""
