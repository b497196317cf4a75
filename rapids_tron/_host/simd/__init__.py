"""Vector instructions, and the products that are made of them."""
