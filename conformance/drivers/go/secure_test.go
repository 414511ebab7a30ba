package drivers

import (
	"errors"
	"os"
	"testing"

	"github.com/gocql/gocql"
)

// TestSecure needs a server with logins and TLS.
func TestSecure(t *testing.T) {
	session := connect(t, func(cluster *gocql.ClusterConfig) {
		cluster.Authenticator = gocql.PasswordAuthenticator{Username: "app", Password: "pässword"}
		cluster.SslOpts = &gocql.SslOptions{CaPath: os.Getenv("SSL_CERTFILE"), EnableHostVerification: true}
	})
	rows, err := events(session, "secure")
	check(t, err)
	expect(t, []string{"1 sealed"}, rows)

	var refusal gocql.RequestError
	err = session.Query("SELECT id FROM every_type").Exec()
	expect(t, true, errors.As(err, &refusal) && refusal.Code() == gocql.ErrCodeUnauthorized)
}
