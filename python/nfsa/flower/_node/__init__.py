"""The ClientApp's side: the mod."""
