"""Usage: client.py ADDRESS [METHOD TARGET BODY_SIZE]..."""

import sys
from http.client import HTTPConnection

address, *words = sys.argv[1:]
connection = HTTPConnection(address)
for method, target, size in zip(words[::3], words[1::3], words[2::3], strict=True):
    connection.request(method, target, bytes(int(size)) or None, {"Host": "orders"})
    response = connection.getresponse()
    print(response.status, response.read().decode())
