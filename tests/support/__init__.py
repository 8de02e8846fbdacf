"""What the tests share: footage, real processes, and a camera that can misbehave."""
