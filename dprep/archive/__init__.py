"""What is kept on disk: deliveries, ledgers, orders and products; publishing and verifying."""
