"""The `STARG` component: its weights, terms, stable region, moments and spectrum."""
