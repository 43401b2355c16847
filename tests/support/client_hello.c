#include "tests/support/client_hello.h"

#include <errno.h>
#include <gnutls/gnutls.h>

#define RECORD_HEADER 5

static ssize_t capture(gnutls_transport_ptr_t sent, const void *data, size_t length)
{
    g_byte_array_append(sent, data, length);
    return length;
}

static ssize_t receive_nothing(gnutls_transport_ptr_t sent G_GNUC_UNUSED, void *data G_GNUC_UNUSED,
                               size_t length G_GNUC_UNUSED)
{
    errno = EAGAIN;
    return -1;
}

static GByteArray *in_one_record(const char *name)
{
    GByteArray *sent = g_byte_array_new();
    gnutls_certificate_credentials_t credentials;
    gnutls_session_t session;

    gnutls_certificate_allocate_credentials(&credentials);
    gnutls_init(&session, GNUTLS_CLIENT | GNUTLS_NONBLOCK);
    gnutls_set_default_priority(session);
    gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, credentials);
    if (name)
        gnutls_server_name_set(session, GNUTLS_NAME_DNS, name, strlen(name));
    gnutls_transport_set_ptr(session, sent);
    gnutls_transport_set_push_function(session, capture);
    gnutls_transport_set_pull_function(session, receive_nothing);
    gnutls_handshake(session);
    gnutls_deinit(session);
    gnutls_certificate_free_credentials(credentials);
    return sent;
}

GByteArray *client_hello(const char *name, size_t record_size)
{
    g_autoptr(GByteArray) whole = in_one_record(name);
    GByteArray *stream = g_byte_array_new();

    for (size_t at = RECORD_HEADER; at < whole->len; at += record_size) {
        size_t size = MIN(record_size, whole->len - at);

        g_byte_array_append(stream, (guint8[]){22, 3, 1, size >> 8, size & 0xff}, RECORD_HEADER);
        g_byte_array_append(stream, whole->data + at, size);
    }
    return stream;
}
