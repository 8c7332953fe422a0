# One policy set for orders. Each overlay gives it a namespace, and changes what differs there.
resources: [orders.yaml]
