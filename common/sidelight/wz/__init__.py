"""The normative half of Wyner-Ziv coding: bands, quantisers and syndromes."""
