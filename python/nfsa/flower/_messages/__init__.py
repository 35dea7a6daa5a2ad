"""What both sides put in Flower's messages, and take out of them."""
