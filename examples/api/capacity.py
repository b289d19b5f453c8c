"""Find how much regulation a fleet can offer at a score of 0.9, with the operator and without."""

import feedersafe

# Worker processes import this file again, so the work stands behind the guard.
if __name__ == "__main__":
    capacity = feedersafe.find_capacity(feedersafe.load_scenario(minutes=5), score=0.9, workers=2)
    for name, offer in (("With", capacity.with_operator), ("Without", capacity.without_operator)):
        print(f"{name} the operator: {offer.capacity_kw:.0f} kW")
        print(f"  limited by {offer.binding.message}")
    feedersafe.write_capacity(capacity, "capacity")
