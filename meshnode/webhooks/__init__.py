"""Posts the events that a user may see to that user's URLs.

api          `node.webhooks`
hooks        what is registered, and its secret
deliveries   what is owed to each, as operations
sender       the enzyme and the worker
"""

from meshnode.webhooks.api import DeliveryPage, Webhooks
from meshnode.webhooks.deliveries import Delivery
from meshnode.webhooks.hooks import Webhook

__all__ = ["Delivery", "DeliveryPage", "Webhook", "Webhooks"]
