// Usage: go-client ADDRESS [METHOD TARGET BODY_SIZE]...
package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strconv"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	for words := os.Args[2:]; len(words) > 0; words = words[3:] {
		body := make([]byte, must(strconv.Atoi(words[2])))
		request := must(http.NewRequest(words[0], "http://"+os.Args[1]+words[1], bytes.NewReader(body)))
		request.Host = "orders"
		response := must(http.DefaultClient.Do(request))
		fmt.Println(response.StatusCode, string(must(io.ReadAll(response.Body))))
	}
}
