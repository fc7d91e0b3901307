"""The SDP relaxation: `lifting` states it, a solver proposes multipliers, `certificate` checks them."""
