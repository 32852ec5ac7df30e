"""The heavy-model protocols, the built-in models, and adapters to a firm's own."""
