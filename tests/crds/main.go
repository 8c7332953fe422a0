// Command validate-crds checks CRD files as the API server of the oldest supported Kubernetes does when they are created.
package main

import (
	"context"
	"fmt"
	"os"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	v1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/validation"
	"sigs.k8s.io/yaml"
)

func validate(path string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}

	var written v1.CustomResourceDefinition
	if err := yaml.UnmarshalStrict(text, &written); err != nil {
		return err
	}
	v1.SetObjectDefaults_CustomResourceDefinition(&written)

	var crd apiextensions.CustomResourceDefinition
	err = v1.Convert_v1_CustomResourceDefinition_To_apiextensions_CustomResourceDefinition(&written, &crd, nil)
	if err != nil {
		return err
	}
	return validation.ValidateCustomResourceDefinition(context.Background(), &crd).ToAggregate()
}

func main() {
	if len(os.Args) < 2 {
		fmt.Fprintln(os.Stderr, "usage: validate-crds FILE...")
		os.Exit(2)
	}

	status := 0
	for _, path := range os.Args[1:] {
		if err := validate(path); err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", path, err)
			status = 1
		}
	}
	os.Exit(status)
}
