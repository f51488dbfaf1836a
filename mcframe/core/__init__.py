"""The five abstract classes, and the data that passes between them."""
