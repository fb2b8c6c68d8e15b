"""Place: which clocks each speed is a claim on, when programs and bystanders share them."""
