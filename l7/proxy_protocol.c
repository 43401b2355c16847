#include "l7/proxy_protocol.h"

#include <arpa/inet.h>
#include <string.h>

#define SIGNATURE "\r\n\r\n\0\r\nQUIT\n"
#define VERSION_2_PROXY 0x21
#define TCP_OVER_IPV4 0x11
#define TCP_OVER_IPV6 0x21

static uint8_t *put_u16(uint8_t *at, uint16_t number)
{
    number = htons(number);
    return mempcpy(at, &number, sizeof number);
}

size_t proxy_header_write(uint8_t out[PROXY_HEADER_MAX], const struct addr *client,
                          uint16_t client_port, const struct addr *vip, uint16_t vip_port)
{
    bool v4 = addr_is_v4(client) && addr_is_v4(vip);
    size_t size = v4 ? 4 : 16;
    uint8_t *at = mempcpy(out, SIGNATURE, sizeof SIGNATURE - 1);

    *at++ = VERSION_2_PROXY;
    *at++ = v4 ? TCP_OVER_IPV4 : TCP_OVER_IPV6;
    at = put_u16(at, 2 * (size + sizeof client_port));
    at = mempcpy(at, client->bytes + 16 - size, size);
    at = mempcpy(at, vip->bytes + 16 - size, size);
    at = put_u16(at, client_port);
    return put_u16(at, vip_port) - out;
}
